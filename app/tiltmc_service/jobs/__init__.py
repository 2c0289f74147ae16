"""Books priced in the background, from a store that may outlive the process."""
