"""Issues tasks and commits their results. It has no clock, thread or I/O, so one seed gives one result."""
