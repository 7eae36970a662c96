"""Text tables: reading them however they were typed or saved, and writing CSV."""
