"""What a run should hold, what it holds, and what mends it. Commands ask `run_state.RunState`."""
