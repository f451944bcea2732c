"""Dynamic discrete choice by one agent."""
