"""Every option, declared once as a field. Checks, flags, docstrings and tables derive from it.

Nothing heavy is imported here, since `hits --help` reads it.
"""
