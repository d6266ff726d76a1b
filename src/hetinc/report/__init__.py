"""Results as text, tables, figures and a report."""
