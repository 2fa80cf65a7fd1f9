"""The reconstruction itself, on plain arrays. It knows neither Ptypy nor files."""
