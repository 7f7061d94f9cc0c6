export const OPERATIONS = {
  SERVER_NOT_INITIALIZED: "`server init` has not been run for this directory or database.",
  SERVER_ALREADY_INITIALIZED: "The directory or database already holds a server, and is not overwritten.",
  SERVER_RUNNING: "A running server is using the data directory.",
  SERVER_DATABASE_FAILED: "The server's database cannot be reached or read.",
  WRONG_WRAPPING_KEY: "The wrapping key is missing, or is not the one for this database.",
  WRONG_ROOT_KEY: "The root key is missing, or is not this vendor's.",
  INVALID_CERTIFICATE: "The server's TLS certificate or its key cannot be used.",
  LISTEN_FAILED: "The address is taken, or is not this machine's.",
  NOT_A_SERVER_BACKUP: "The file is no server backup, or is damaged.",
} as const;
