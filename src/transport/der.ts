/** A minimal DER parser for the parts of a certificate that `X509Certificate` does not expose. */

interface Element {
  tag: number;
  content: Buffer;
}

/** Parses `bytes` as consecutive DER elements. Throws if they are malformed. */
export function elementsOf(bytes: Buffer = Buffer.alloc(0)): Element[] {
  const elements: Element[] = [];
  for (let at = 0; at < bytes.length; ) {
    const [tag, first] = [bytes.readUInt8(at), bytes.readUInt8(at + 1)];
    const lengthBytes = first < 0x80 ? 0 : first - 0x80;
    const start = at + 2 + lengthBytes;
    const end = start + (first < 0x80 ? first : bytes.readUIntBE(at + 2, lengthBytes));
    if ((tag & 0x1f) === 0x1f || end > bytes.length) throw new RangeError("This is not DER.");
    elements.push({ tag, content: bytes.subarray(start, end) });
    at = end;
  }
  return elements;
}

/** The members of the sequence that `bytes` holds. */
export function sequenceIn(bytes: Buffer | undefined): Element[] {
  return elementsOf(elementsOf(bytes)[0]?.content);
}
