"""Other pricers, each given its best settings. All are optional."""
