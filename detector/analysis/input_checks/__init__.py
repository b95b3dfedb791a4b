"""What is wrong with a run's inputs. Each check yields its findings."""
