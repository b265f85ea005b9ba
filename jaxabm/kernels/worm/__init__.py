"""The worm kernel: push one agent along the constraint graph, edge by edge, with no tableau.

Each node (time, state) has an in-port, where arrivals must equal the occupancy, and an out-port, where the
occupancy must equal departures. A trajectory balances every port. A worm's head is one port that is off by one:
a surplus or a deficit, travelling forwards or backwards in time. docs/method.md derives the ratios.
"""
