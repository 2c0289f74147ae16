"""Compute workers: processes that run the engine, behind `concurrent.futures.Executor`."""
