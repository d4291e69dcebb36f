"""Processes that the observations drive: the step that states one, and the driver that runs it."""
