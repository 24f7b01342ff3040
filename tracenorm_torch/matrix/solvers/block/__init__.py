"""The default solver: conditional gradient with a block of atoms a step. Start reading at `solver.py`."""
