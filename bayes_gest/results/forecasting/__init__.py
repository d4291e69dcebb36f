"""Forecasts and their summaries: tables, totals and risk."""
