"""Small tools that every layer uses: types, argument checks, summaries, safe writing, parallel work."""
