"""This package saves a run to disk, and checks that the run which resumes it is the same one."""
