"""Readers and writers of model and evidence files.

`models.py` tells the format and calls its reader. Most readers parse with `braces.py` or
`markup.py`, and hand their nodes and tables to `declarations.py`, which checks them and builds the
pgmpy model. Throughout, a `place` is an offset into the file's text, for error messages.
"""
