"""Linear regressions of every feature on all other columns, from work that they share.

In this folder a column is a column of the design matrix, unless it is called a table column.
"""
