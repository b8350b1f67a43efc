"""Reading runs into a `Study`, in which they are scored, named and grouped by task and setting."""
