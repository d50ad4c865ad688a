"""File formats: JSON, CSV, CCSDS OEM, SPICE's SPK, STK's ephemeris and Horizons tables."""
