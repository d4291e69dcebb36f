"""What the rows of a table show, between them, about its censoring."""

from bayes_gest.series.table import Table


def with_exact_ends(table: Table) -> Table:
    """Note in a table's censoring whether its zeros, or its ones, are recorded apart."""
    return table
