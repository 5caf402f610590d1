"""What the service needs from the machine: cores, processes, a folder, logging and tasks."""
