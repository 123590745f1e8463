"""Several series in one model.

`Joint` (model.py) holds the user's choices as a `Structure`. With a table, those become a
`JointLayout`, which names the parameter of each entry. parameters.py declares them, matrices.py
sets their values in matrices, and design.py joins those to the rows.
"""
