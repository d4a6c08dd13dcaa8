"""From reduced rows to the `Design`."""
