"""States, acts and agent programs; tracing them into tables; forward simulation."""
