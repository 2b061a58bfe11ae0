"""The command line: arguments in, calls out. Heavy libraries load only once a command runs."""
