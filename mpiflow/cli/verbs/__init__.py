"""The verbs that are no kind of job, one in each module. Its docstring is the verb's help."""
