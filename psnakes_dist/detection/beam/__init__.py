"""The beam as a map shows it: probes of it in each patch, and one fit to them all."""
