"""The projected scheme: European options at any strike, by importance sampling."""
