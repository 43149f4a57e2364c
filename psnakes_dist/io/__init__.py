"""Access to text and FITS files, whatever they hold."""
