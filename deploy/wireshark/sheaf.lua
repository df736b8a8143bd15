-- Shows what a Sheaf message has in the clear. docs/protocol.md is the specification.
--
--     tshark -X lua_script:sheaf.lua -r uplink.pcap
--
-- A frame does not show the length of its tag. For a link with `short_tags`, add
-- `-o sheaf.short_tags:TRUE`.
--
-- luacheck: read globals Pref Proto ProtoField ProtoExpert DissectorTable base expert

local DEFAULT_PORT = 7420
local VERSION = 1
local INITIATION, RESPONSE, COOKIE, UNKNOWN, FRAME = 1, 2, 3, 4, 8
local SHORT_UNKNOWN = 5
-- A frame's two flags are the low bits of its type.
local LAST_FRAME = FRAME + 3
-- A short header has these two bits in place of a version and a type.
local SHORT_FRAME = 1
local TAG, SHORT_TAG = 16, 8

local sheaf = Proto("sheaf", "Sheaf")
sheaf.prefs.short_tags = Pref.bool("Short tags", false, "Frames end in 8-byte tags")

local names = {
    [INITIATION] = "Initiation",
    [RESPONSE] = "Response",
    [COOKIE] = "Cookie",
    [UNKNOWN] = "Unknown session",
    [FRAME] = "Frame",
}

local field = {
    version = ProtoField.uint8("sheaf.version", "Version", base.DEC, nil, 0xf0),
    type = ProtoField.uint8("sheaf.type", "Type", base.DEC, names),
    asks = ProtoField.bool("sheaf.asks", "Asks for a report"),
    protected = ProtoField.bool("sheaf.protected", "Protected by parity"),
    short = ProtoField.bool("sheaf.short", "Short form"),
    index = ProtoField.uint24("sheaf.index", "Session index", base.HEX),
    steering = ProtoField.uint8("sheaf.steering", "Steering byte", base.HEX),
    sequence = ProtoField.uint32("sheaf.sequence", "Sequence number"),
    quoted = ProtoField.bytes("sheaf.quoted", "End of the frame's tag"),
    records = ProtoField.bytes("sheaf.records", "Encrypted records"),
    tag = ProtoField.bytes("sheaf.tag", "Authentication tag"),
    ephemeral = ProtoField.bytes("sheaf.ephemeral", "Ephemeral key"),
    static = ProtoField.bytes("sheaf.static", "Encrypted static key"),
    hello = ProtoField.bytes("sheaf.hello", "Encrypted hello"),
    mac = ProtoField.bytes("sheaf.mac", "MAC"),
    cookie = ProtoField.bytes("sheaf.cookie", "Cookie"),
}
sheaf.fields = field

local malformed = ProtoExpert.new(
    "sheaf.malformed", "Too short, or of an unknown version or type",
    expert.group.MALFORMED, expert.severity.ERROR
)
sheaf.experts = { malformed }

---@class Part
---@field [1] ProtoField
---@field [2] integer? Its size. A part without one takes what the others leave.

---@class Header
---@field kind integer
---@field short boolean It has two bytes of the index, and a frame has 12 bits of its number.
---@field size integer

--- What follows a header.
---@param header Header
---@return Part[]
local function parts_after(header)
    local tag = sheaf.prefs.short_tags and SHORT_TAG or TAG
    local layouts = {
        [INITIATION] = {
            { field.ephemeral, 32 }, { field.static, 48 }, { field.hello }, { field.tag, TAG },
            { field.mac, 16 }, { field.cookie, 16 },
        },
        [RESPONSE] = { { field.ephemeral, 32 }, { field.hello }, { field.tag, TAG } },
        [COOKIE] = { { field.mac, 16 }, { field.cookie, 16 } },
        [UNKNOWN] = { { header.short and field.quoted or field.sequence, 4 } },
        [FRAME] = { { field.records }, { field.tag, tag } },
    }
    return layouts[header.kind]
end

--- The header that a message's first byte announces, if it is a known one.
---@param first TvbRange
---@return Header?
local function header_of(first)
    local kind = first:bitfield(4, 4)
    if first:bitfield(0, 2) == SHORT_FRAME then
        return { kind = FRAME, short = true, size = 4 }
    elseif first:bitfield(0, 4) ~= VERSION then
        return nil
    elseif kind >= FRAME and kind <= LAST_FRAME then
        return { kind = FRAME, short = false, size = 8 }
    elseif kind == SHORT_UNKNOWN then
        return { kind = UNKNOWN, short = true, size = 3 }
    end
    return names[kind] and { kind = kind, short = false, size = 4 }
end

--- A message's header and the size of its variable part, or nothing if it is malformed.
---@param buffer Tvb
---@return Header?, integer?
local function measure(buffer)
    local header = buffer:len() > 0 and header_of(buffer(0, 1))
    if not header or buffer:len() < header.size then
        return nil
    end
    local rest = buffer:reported_len() - header.size
    for _, part in ipairs(parts_after(header)) do
        rest = rest - (part[2] or 0)
    end
    if rest < 0 then
        return nil
    end
    return header, rest
end

--- Adds a header's fields, and gives its summary.
---@param buffer Tvb
---@param tree TreeItem
---@param header Header
---@return string
local function add_header(buffer, tree, header)
    local first, is_short_frame = buffer(0, 1), header.short and header.kind == FRAME
    if not is_short_frame then
        tree:add(field.version, first)
    end
    tree:add(field.type, first, header.kind)
    tree:add(field.short, first, header.short)
    -- A short header leaves out the index's last byte, which is zero.
    local bytes = buffer(1, header.short and 2 or 3)
    local index = bytes:uint() * (header.short and 256 or 1)
    tree:add(field.index, bytes, index):add(field.steering, buffer(1, 1))
    local summary = string.format("%s, session %06x", names[header.kind], index)
    if header.kind ~= FRAME then
        return summary
    end

    local flags_at = header.short and 2 or 6
    tree:add(field.protected, first, first:bitfield(flags_at, 1) == 1)
    tree:add(field.asks, first, first:bitfield(flags_at + 1, 1) == 1)
    local low = header.short and buffer(3, 1) or buffer(4, 4)
    local sequence = low:uint() + (header.short and 256 * first:bitfield(4, 4) or 0)
    tree:add(field.sequence, low, sequence)
    return summary .. ", number " .. sequence
end

---@param buffer Tvb
---@param packet Pinfo
---@param root TreeItem
function sheaf.dissector(buffer, packet, root)
    packet.cols.protocol = "Sheaf"
    local tree = root:add(sheaf, buffer())
    local header, rest = measure(buffer)
    if not header then
        packet.cols.info = "Malformed"
        tree:add_proto_expert_info(malformed)
        return
    end

    packet.cols.info = add_header(buffer, tree, header)
    local offset = header.size
    for _, part in ipairs(parts_after(header)) do
        local size = part[2] or rest
        -- A capture with a snap length holds only the first parts.
        if size > 0 and offset + size <= buffer:len() then
            tree:add(part[1], buffer(offset, size))
        end
        offset = offset + size
    end
    if header.kind == FRAME then
        packet.cols.info:append(string.format(", %d record bytes", rest))
    end
end

DissectorTable.get("udp.port"):add(DEFAULT_PORT, sheaf)
