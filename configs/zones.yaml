# Known counts, and a stricter cut near the Galactic plane, on the map of point-sources.yaml.
maps:
  - {path: sky/map.fits, fwhm: 57.6 arcmin, frequency: 70 GHz}
source:
  amplitude: {prior: power_law, slope: 2.0, lower: 1 Jy, upper: 200 Jy}
  density: 0.05 /deg2
zones:
  - name: plane
    latitude: [-10 deg, 10 deg]
    validation: {threshold: 100}
  - name: Large Magellanic Cloud
    disc: {lon: 280.5 deg, lat: -32.9 deg, radius: 5 deg}
    source: {density: 0.2 /deg2}
    search: {snakes_per_beam: 4}
