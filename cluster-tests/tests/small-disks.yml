# Laid over docker-compose.yml, so that a test can make storage short.
services:
  n1: {environment: {MATINEE_STORAGE: 40MB}}
  n2: {environment: {MATINEE_STORAGE: 30MB}}
  n3: {environment: {MATINEE_STORAGE: 20MB}}
  n4: {environment: {MATINEE_STORAGE: 10MB}}
  n5: {environment: {MATINEE_STORAGE: 1MB}}
