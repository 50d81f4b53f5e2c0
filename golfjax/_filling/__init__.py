"""Gap filling: labelled arrays, files and the command line. No formulas live here."""
