"""The one reader: a source becomes a sheet of cells, its columns get their roles, and the cells become life data.

Some words run through this package. A *place* is an index from 0, where a *row* in a message is the number that the
user sees. A *role* is what a column is used for, such as "time". A *fault* is a bad cell. A *reading* is one way to
interpret a doubtful column, and comes with the flags that select it.
"""
