"""From a robot's logs to the numbers of its problem. See docs/logs.md."""
