"""From time as people write it to whole periods."""
