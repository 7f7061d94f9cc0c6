/** `leasehold/files`: encrypted files, and a store of them. It needs no agent, server or licence. */
export type { Bytes } from "../lxenc/byte-reader.ts";
export type { FormatOptions } from "../lxenc/file-key.ts";
export type { Range } from "../lxenc/range.ts";
export type { EncryptedFile } from "../lxenc/reader.ts";
export { LeaseholdError } from "../platform/errors.ts";
export type { Control } from "./control.ts";
export type { DecryptOptions, EncryptOptions } from "./convert.ts";
export { type SignOptions, signFileUrl } from "./http/access.ts";
export { createFileHandler, type FileHandler, type HandlerOptions } from "./http/handler.ts";
export { type KeyOptions, loadMasterKeys } from "./key-source.ts";
export { generateMasterKey, type MasterKey, type MasterKeys } from "./master-key.ts";
export { decryptFile, encryptFile } from "./single.ts";
export type { FileInfo } from "./store/inspect.ts";
export type { RepairReport } from "./store/repair.ts";
export type { RotateReport } from "./store/rotate.ts";
export { type FileStore, openStore, type StoreOptions } from "./store/store.ts";
export type { Problem, SweepOptions } from "./store/sweep.ts";
export type { VerifyReport } from "./store/verify.ts";
export {
  decrypt,
  decryptStream,
  decryptWebStream,
  encrypt,
  encryptStream,
  encryptWebStream,
  openFile,
} from "./streams.ts";
