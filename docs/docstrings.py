"""Prepare the docstrings for the reference, so that it shows what `help` does."""

import re

import griffe

_DOCTEST = re.compile(r"^( *)>>> .*(?:\n *\S.*)*", re.MULTILINE)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Fence the doctests, whose prompts Markdown would take for quotations."""
        if obj.docstring:
            obj.docstring.value = _DOCTEST.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """A class without a docstring has that of its base."""
        if not cls.docstring and cls.resolved_bases:
            cls.docstring = cls.resolved_bases[0].docstring
