"""report.html: a contact sheet of a batch, which needs no server and no network."""
