"""The kinds of job, one in each module. A new module here is a new verb."""
