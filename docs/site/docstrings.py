"""A Griffe extension that shows a docstring's Parameters as a list, just as they are written.

Griffe's own parser gives names that share a line, as in "alpha, samples", the default of the first.
"""

import re

import griffe

SECTION = re.compile(r"^Parameters\n-+\n((?:.+\n?)+)", re.M)
PARAMETER = re.compile(r"^(\S.*)\n((?: +.*\n?)+)", re.M)


def item(match):
    names = ", ".join(f"`{name}`" for name in match[1].split(", "))
    return f"- {names}: {' '.join(match[2].split())}\n"


class ParameterLists(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = SECTION.sub(lambda section: PARAMETER.sub(item, section[1]), obj.docstring.value)
