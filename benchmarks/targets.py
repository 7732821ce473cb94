"""A measured figure beside what it must reach."""

import math


def target(case: str, figure: float, least: float = -math.inf, most: float = math.inf) -> dict[str, str]:
    ends = [f"at least {least:.4g}"] * math.isfinite(least) + [f"at most {most:.4g}"] * math.isfinite(most)
    met = "yes" if least <= figure <= most else "NO"
    return {"case": case, "measured": f"{figure:.4g}", "must be": ", ".join(ends), "met": met}
