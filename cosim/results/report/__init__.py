"""HTML reports. Figures are plain dictionaries: plotly's own classes would take seconds."""
