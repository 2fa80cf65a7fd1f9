"""The adaptive l0 method: this project's extension of LoRePIE, not the paper's algorithm."""
