export const FILES = {
  NOT_ENCRYPTED: "The file does not start as an encrypted file does.",
  WRONG_KEY: "The file was encrypted under a master key that was not given.",
  FILE_DAMAGED:
    "An encrypted file is not as it was written. `details.damage` is magic, header, altered, cut, reordered, extended or length.",
  FILE_FORMAT_UNKNOWN: "The file is in a later version of the encrypted format.",
  FILE_CHANGED: "Another program changed a file while it was being read.",
  RANGE_NOT_SATISFIABLE: "A range starts beyond the end of the file.",
  MASTER_KEY_MISSING: "No master key for files was given, and the keystore holds none.",
  MASTER_KEY_INVALID: "A master key is not 16, 24 or 32 bytes in base64.",
  MASTER_KEY_IN_USE: "Files still need the master key that was to be retired.",
  MASTER_KEY_UNKNOWN: "The keystore holds no master key with that id.",
  NAME_OUTSIDE_ROOT: "A name would leave the store, through `..`, an absolute path or a symbolic link.",
  NAME_INVALID: "A name is empty, too long, or one that the store keeps for itself.",
  STORE_UNSOUND: "Some files in the store are damaged, in plaintext or could not be processed.",
  CONTENT_KEY_MISSING: "The package is licensed, but its content key has not reached this machine.",
} as const;
