export function download(name: string, ...parts: string[]): void {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(parts, { type: "application/octet-stream" }));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** Someone's name, made fit for a file's. */
export function fileName(name: string, extension: string): string {
  const words = name.toLowerCase().match(/[\p{L}\d]+/gu) ?? ["leasehold"];
  return `${words.join("-").slice(0, 60)}.${extension}`;
}

async function readBytes(file: File, limit: number): Promise<Uint8Array> {
  if (file.size > limit)
    throw new Error(`${file.name} is over ${limit / 2 ** 20} MiB. Is it the right file?`);
  const bytes = await file.arrayBuffer().catch(() => {
    throw new Error(`${file.name} has changed or moved since it was chosen. Choose it again.`);
  });
  return new Uint8Array(bytes);
}

/** The file's bytes as they are, because the server knows more encodings than a browser guesses. */
export async function readBase64(file: File, limit: number): Promise<string> {
  const bytes = await readBytes(file, limit);
  let binary = "";
  // In pieces, because a call takes only so many arguments.
  for (let at = 0; at < bytes.length; at += 8192)
    binary += String.fromCharCode(...bytes.subarray(at, at + 8192));
  return btoa(binary);
}

/** A file of ASCII, which Notepad or PowerShell may have saved as UTF-16. */
export async function readAscii(file: File, limit: number): Promise<string> {
  return new TextDecoder().decode((await readBytes(file, limit)).filter((byte) => byte > 0 && byte < 128));
}
