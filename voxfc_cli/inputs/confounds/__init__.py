"""Read a scan's confounds, choose among them, and take them out of its series."""
