"""The file format that results and studies are saved in."""
