"""Whether an effect could be head motion, the work of one site, or a change in noise."""
