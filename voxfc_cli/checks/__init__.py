"""Whether an effect could be head motion, a change in noise, or the work of one site or person."""
