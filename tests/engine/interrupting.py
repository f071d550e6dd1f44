"""Ctrl-C at a moment that does not depend on the clock."""

from ccinfer.engine import loop


def interrupt_when(monkeypatch, is_due):
    """Raise it once, after the first turn of a solver for which `is_due` holds."""
    advance = loop._Loop._advance

    def interrupting(self, part, solver, *others):
        advance(self, part, solver, *others)
        if is_due(solver):
            monkeypatch.setattr(loop._Loop, "_advance", advance)
            raise KeyboardInterrupt

    monkeypatch.setattr(loop._Loop, "_advance", interrupting)
