"""Where tasks are computed: in this process or on Ray. No choice here can change a result."""
