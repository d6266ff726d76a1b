"""The statistics of the Global Repository of Income Dynamics (GRID), for any panel."""
