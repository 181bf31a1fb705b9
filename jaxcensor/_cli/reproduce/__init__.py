"""The five papers, recomputed through the public functions. Each module has ``cells()``, and may have ``draw(folder)``.

The files in ``printed`` hold the numbers as the papers print them.
"""
