"""Find the scans in the layouts of ABIDE, fMRIPrep and XCP-D, and download files."""
