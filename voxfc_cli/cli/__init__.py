"""Commands: parse the flags, call one stage, print. Heavy imports wait until a command runs."""
