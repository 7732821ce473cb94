"""A model in words, for terminals and notebooks."""

import html

import numpy as np
import pandas as pd

from daskinterp.errors import listing
from daskinterp.model.parts import TERM_SEPARATOR, Parts
from daskinterp.signals.labels import label_texts

_SHOWN = 5


def facts(parts: Parts) -> dict[str, str]:
    layout, missing, outputs = parts.layout, parts.missing, parts.layout.components["x"]
    solver = "interpolation" if parts.filter.per_signal else "local"
    errors = [f"{error:.4g}" for error in parts.expected_error]
    if outputs.sizes:
        errors = [
            f"{name}: {error}" for name, error in zip(outputs.names(np.arange(len(outputs))), errors, strict=True)
        ]
    units = f" [{layout.attrs['units']}]" if "units" in layout.attrs else ""
    caveat = ", blind to drift with one node" if len(parts.nodes[0]) == 1 else ""
    dropped = {
        "nodes": missing.nodes,
        "components of y": missing.observed_components,
        "components of x": missing.reference_components,
    }
    counts = {
        "wild value(s) of y": missing.wild_observed,
        "wild value(s) of x": missing.wild_reference,
        "sample(s) filled in": missing.filled,
    }
    mended = "; ".join(f"{count} {what}" for what, count in counts.items() if count)
    return {
        "method": parts.method + f" (solver: {solver})" * (parts.method == "auto") + ", causal" * parts.causal,
        "alpha": listing(layout.alpha),
        "samples": listing(layout.samples[len(layout.group_dims) :]),
        **({"groups": f"{len(layout.groups):,}, along {listing(layout.group_dims)}"} if layout.groups else {}),
        "components": f"{len(layout.components['y'])} in, {len(outputs)} out",
        "nodes": f"{len(parts.nodes[0])}: {listing(label_texts(parts.zoned_nodes), 6)}",
        "terms": f"{len(parts.filter.terms)}: {listing(map(repr, parts.filter.terms), 6)}",
        "expected RMS error": listing(errors, 6) + units + caveat,
        **({"mended at the nodes": mended} if mended else {}),
        "left out as missing": "; ".join(
            [f"{missing.samples} of {missing.out_of} samples"]
            + [f"{what}: {listing(names, 4)}" for what, names in dropped.items() if names]
        ),
    }


def describe_text(parts: Parts) -> str:
    lines = [f"  {name + ':':21}{text}" for name, text in facts(parts).items()]
    table = _best_candidates(parts).to_string(index=False, float_format="{:.4g}".format, na_rep="-")
    return "\n".join(
        ["<daskinterp.Model>", *lines, f"  {_caption(parts)}", *(f"    {row}" for row in table.splitlines())]
    )


def describe_html(parts: Parts) -> str:
    rows = "".join(
        f'<tr><th style="text-align:left">{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in facts(parts).items()
    )
    table = _best_candidates(parts).to_html(index=False, float_format="{:.4g}".format, na_rep="-", border=0)
    return f"<div><strong>daskinterp.Model</strong><table>{rows}</table><p>{_caption(parts)}</p>{table}</div>"


def _caption(parts: Parts) -> str:
    return f"Best of {len(parts.candidates)} candidate(s); the score is held-out squared error over variance:"


def _best_candidates(parts: Parts) -> pd.DataFrame:
    best = parts.candidates.head(_SHOWN)
    return best.assign(terms=best.terms.str.count(TERM_SEPARATOR) + 1)
