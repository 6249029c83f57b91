"""Dynamic panels (Arellano and Bond 1991; Blundell and Bond 1998)."""
